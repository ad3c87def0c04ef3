"""Which request goes next: the plan, the schedule, clients' requests and each meter's health. No I/O."""
