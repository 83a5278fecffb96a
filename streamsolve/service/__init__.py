"""`streamsolve serve`: durable streams and jobs over HTTP and MQTT. Only the routes are public."""
