"""Energy-efficient precoding for quantized massive MIMO."""
