"""Results, checkpoints and studies on disk."""
