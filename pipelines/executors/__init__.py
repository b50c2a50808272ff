"""What every job shares: claiming the output, planning shards, and driving a runner."""
