"""From requests' bodies and brokers' messages to rows."""
