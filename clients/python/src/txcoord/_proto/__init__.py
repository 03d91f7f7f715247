"""Generated messages. Private: they live in a descriptor pool of their own."""
