"""Link models, the wire format, and the carriers that move frames between workers."""
