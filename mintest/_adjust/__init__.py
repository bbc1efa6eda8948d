"""From a null law to adjusted p-values: arrays in, arrays out."""
