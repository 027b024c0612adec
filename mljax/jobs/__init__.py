"""A folder for each job, with its function, its result, its tables and its figures."""
