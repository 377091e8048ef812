"""What is fitted: free numbers, their names and limits, and the process that they stand for."""
