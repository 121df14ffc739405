//! The sums of INCRBYFLOAT.
//!
//! Redis adds in C's `long double`, whose width depends on the processor, and prints 17 decimal places.
//! Members must agree whatever their processors, so the store adds in decimal, exactly, to those 17
//! places. 0.1 and 0.2 then make 0.3, as they do in Redis and do not in an `f64`.

use crate::resp::Reply;

const PLACES: usize = 17;
const ONE: u128 = 10u128.pow(PLACES as u32);

/// Redis's limit on the text of a number.
const MAX_BYTES: usize = 5119;

pub fn add(left: &[u8], right: &[u8]) -> Result<String, Reply> {
    let ((left_text, left), (right_text, right)) = (parse(left)?, parse(right)?);
    let exact = fixed_point(left_text).zip(fixed_point(right_text));
    let sum = match exact.and_then(|(left, right)| left.checked_add(right)) {
        Some(sum) => {
            let (sign, size) = (if sum < 0 { "-" } else { "" }, sum.unsigned_abs());
            format!("{sign}{}.{:0PLACES$}", size / ONE, size % ONE)
        }
        // Beyond about 1.7e21 an `f64` takes over. IEEE 754 fixes every bit of its sum.
        None if (left + right).is_finite() => format!("{:.PLACES$}", left + right),
        None => return Err(Reply::error("increment would produce NaN or Infinity")),
    };
    Ok(sum.trim_end_matches('0').trim_end_matches('.').into())
}

fn parse(bytes: &[u8]) -> Result<(&str, f64), Reply> {
    let text = str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_BYTES);
    let number = text.and_then(|text| text.parse::<f64>().ok()).filter(|number| !number.is_nan());
    text.zip(number).ok_or_else(|| Reply::error("value is not a valid float"))
}

/// A valid number in units of the last place, rounded to the nearest, if an `i128` holds that.
fn fixed_point(text: &str) -> Option<i128> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.trim_start_matches(['+', '-']);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let Ok(kept) = usize::try_from((whole.len() + PLACES) as i32 + i32::from(exponent.parse::<i16>().ok()?))
    else {
        return Some(0);
    };
    let mut digits = whole.chars().chain(fraction.chars()).chain(std::iter::repeat('0'));
    let push = |size: i128, digit: char| size.checked_mul(10)?.checked_add(digit.to_digit(10)?.into());
    let size = digits.by_ref().take(kept).try_fold(0, push)?.checked_add((digits.next()? >= '5').into())?;
    Some(if mantissa.starts_with('-') { -size } else { size })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_exact_to_17_places_and_have_no_exponent() {
        let sums = [
            ("0.1", "0.2", "0.3"),
            ("1000", ".1", "1000.1"),
            ("5.0e3", "+2E+2", "5200"),
            ("-1.5", "1.", "-0.5"),
            ("-0", "-0.0", "0"),
            ("0", "15e-18", "0.00000000000000002"),
            ("1", "1e-300", "1"),
            ("9223372036854775807", "0.5", "9223372036854775807.5"),
            ("1e21", "1e21", "2000000000000000000000"),
            ("1e22", "-1e22", "0"),
        ];
        for (left, right, sum) in sums {
            assert_eq!(add(left.as_bytes(), right.as_bytes()), Ok(sum.into()), "{left} + {right}");
        }
    }

    #[test]
    fn only_finite_numbers_are_added() {
        for bad in ["", " 1", "1 ", "nan", "1e", "--1", "1.2.3", "one", &"0".repeat(MAX_BYTES + 1)] {
            assert_eq!(add(b"1", bad.as_bytes()), Err(Reply::error("value is not a valid float")), "{bad}");
        }
        for huge in ["inf", "-Infinity", "1.7e308", "1e99999999999"] {
            let error = Reply::error("increment would produce NaN or Infinity");
            assert_eq!(add(b"1e308", huge.as_bytes()), Err(error), "{huge}");
        }
    }
}
