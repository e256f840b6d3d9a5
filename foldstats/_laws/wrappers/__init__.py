"""Laws whose answers are computed, point by point, from those of other laws."""
