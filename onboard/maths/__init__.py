"""What all compiled code builds on: the kernel decorator, typed records, vectors, and the reference."""
