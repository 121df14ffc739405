mod formats;
mod parsers;
mod peers;
mod seeds;
