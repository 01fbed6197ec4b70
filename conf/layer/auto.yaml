# A linear A with warps. From about a thousand rows on, the deep layer competes with it.
kind: auto
