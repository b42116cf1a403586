"""The built-in problems. Each is an ordinary problem file: copy one to start your own."""
