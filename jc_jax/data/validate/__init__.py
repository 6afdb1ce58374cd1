"""What is wrong or doubtful in the data, found before any fit."""
