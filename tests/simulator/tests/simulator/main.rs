mod formats;
mod parsers;
mod patches;
mod peers;
mod seeds;
