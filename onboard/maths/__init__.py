"""What all compiled code builds on: the kernel decorator, vectors, and the evaluation of a reference."""
