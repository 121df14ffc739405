//! Sizes and durations as people write them in manifests. Errors name the field.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

/// The number that a Kubernetes quantity stands for.
pub fn amount(text: &str) -> Option<f64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "m" => Some(1e-3),
        suffix => {
            let power = |units: [&str; 7]| (0..).zip(units).find(|(_, unit)| *unit == suffix).map(|(n, _)| n);
            (power(["", "k", "M", "G", "T", "P", "E"]).map(|n| 1000f64.powi(n)))
                .or(power(["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]).map(|n| 1024f64.powi(n)))
        }
    };
    Some(number.parse::<f64>().ok()? * unit?)
}

/// A positive Kubernetes quantity, rounded up to whole bytes.
pub fn bytes(field: &str, quantity: &Quantity) -> Result<u64, String> {
    let text = quantity.0.as_str();
    match amount(text) {
        // The API server rewrites 1.1G as 1100M: the two must compare equal despite binary fractions.
        Some(amount) if amount > 0.0 => Ok((amount - 1e-3).ceil().max(1.0) as u64),
        _ => Err(format!("{field} is {text:?}, which is not a size such as 512Mi or 10Gi")),
    }
}

pub fn duration(field: &str, text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| format!("{field} is {text:?}, which is not a duration such as 500ms, 30s or 1h30m"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<u64, String> {
        bytes("size", &Quantity(text.into()))
    }

    #[test]
    fn a_size_equals_the_form_that_the_api_server_rewrites_it_to() {
        for (written, stored) in [
            ("1024Mi", "1Gi"),
            ("1.5Gi", "1536Mi"),
            ("1.1G", "1100M"),
            ("1.1Gi", "1181116006400m"),
            ("1e9", "1G"),
        ] {
            assert_eq!(parse(written).unwrap(), parse(stored).unwrap(), "{written}");
        }
        assert_eq!(parse("64Mi"), Ok(64 << 20));
    }

    #[test]
    fn what_is_no_size_is_refused_by_name() {
        for text in ["1GB", "1gi", "", "Gi", "-1Gi", "0", "1 Gi", "inf", "1é"] {
            assert!(parse(text).unwrap_err().starts_with("size is"), "{text}");
        }
    }
}
