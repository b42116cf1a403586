"""The files that ftdrl writes for its users, and reads back."""
