"""From a scanner's FIDs to clean, referenced ones."""
