"""What is known besides values at points: lines, gradients and bounds; and an earlier model."""
