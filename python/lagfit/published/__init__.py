"""Published recordings, which are downloaded when they are first used."""
