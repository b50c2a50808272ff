# The worker image, for Dataflow, Flink and Dask. docs/clusters.md has the commands.
# Its Python and Beam must be the versions that launch the job.
# Do not publish the image: it holds pesq, whose notice forbids distribution (docs/licences.md).
ARG PYTHON=3.11
ARG BEAM=2.78.0

FROM apache/beam_python${PYTHON}_sdk:${BEAM} AS beam

FROM python:${PYTHON}-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends build-essential ffmpeg \
    && rm -rf /var/lib/apt/lists/*
COPY . /opt/kpfcp
WORKDIR /opt/kpfcp
# Workers run the networks on the C kernels. For --backend torch, build with --build-arg TORCH=yes.
ARG TORCH=no
# An argument from before the first FROM must be named again. Another Beam may need other versions
# of the packages that it caps, so their pins go with its own.
ARG BEAM
RUN { grep -qx "apache-beam==$BEAM" constraints.txt \
    || sed -i -E '/^(apache-beam|grpcio|numpy|protobuf|pyarrow|gcsfs)==/d' constraints.txt; } \
    && pip install --no-cache-dir -c constraints.txt "apache-beam==$BEAM" \
    ".[dask,s3,gcp,mos$([ "$TORCH" = yes ] && echo ,train)]"
COPY --from=beam /opt/apache/beam /opt/apache/beam
WORKDIR /
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
ENTRYPOINT ["/opt/apache/beam/boot"]
