"""The methods of the results class, by subject. They check arguments and label the output."""
