"""What is wrong or doubtful in the data, found before any fit.

A function named ``check_...`` raises a `DataError` for what no method could fit. One named
``..._notes`` returns sentences, each of which becomes a `DataWarning`.
"""
