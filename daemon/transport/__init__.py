"""Messages in and out: sockets, the count of what arrives, and the queue behind them."""
