"""Running a strategy: many seeds as one compiled program."""
