mod formats;
mod parsers;
mod seeds;
