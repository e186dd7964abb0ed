"""Files and arrays to a validated `Cross`. Each format gives a `Draft`; `assemble` checks them all."""
