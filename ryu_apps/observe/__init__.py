"""What only looks at the core: health, metrics, traces, the doctor and the map."""
