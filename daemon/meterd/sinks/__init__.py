"""The Sink interface, the one mechanism that feeds every sink, and a file for each built-in one."""
