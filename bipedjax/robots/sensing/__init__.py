"""What a real robot senses, and the state that it estimates from that."""
