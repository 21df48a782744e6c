"""How a kernel runs on a batch. Nothing outside this package knows the device, and it changes only the speed."""
