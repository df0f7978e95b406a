"""What the terminal and the methods paragraph say."""
