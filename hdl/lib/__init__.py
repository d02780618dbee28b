"""What the blocks are built from: streams, pipelines, memories and arithmetic."""
