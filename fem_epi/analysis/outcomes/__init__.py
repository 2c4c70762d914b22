"""The figures, series and fields of a result, from what an engine shows of its states."""
