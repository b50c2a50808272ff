"""The benchmarks measure kpfcp beside a peer in the same run, and print Markdown tables.

python -m benchmarks            writes docs/performance.md (`make bench`); `__main__` has more parts
python -m benchmarks.quality    how the methods sound (`make quality`)
python -m benchmarks.estimates  the accuracy of the survey's estimates of a room
"""
