"""What can be asked for by name between the features and the search: scorers, compensators and noise estimates."""
