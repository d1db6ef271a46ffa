"""What a process needs of the computer that it runs on."""
