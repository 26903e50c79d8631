"""The pair network, which picks (user, beam) pairs one after another. ``pretrained-1`` is one."""
