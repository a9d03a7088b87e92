"""What is known of a simulator and what to run next. Nothing here calls the simulator."""
