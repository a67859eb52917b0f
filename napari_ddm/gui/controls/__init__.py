"""The parts that every widget is made of. They show and read values, and solve nothing."""
