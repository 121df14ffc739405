mod epochs;
mod properties;
mod stories;
mod world;
