"""MUSICA's mechanisms, in versions 0 and 1, alone or with the conditions of a MusicBox file."""
