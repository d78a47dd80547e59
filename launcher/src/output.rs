//! Writing for terminals and pipes.
