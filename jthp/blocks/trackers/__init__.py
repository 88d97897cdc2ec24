"""Channel trackers as blocks: the interface, the built-in ones, and how settings become them."""
