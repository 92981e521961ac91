"""Time each stage and each whole job beside the bare codec."""
