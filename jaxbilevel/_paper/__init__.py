"""The methods of Fliege, Tin and Zemkoho on the value-function optimality system."""
