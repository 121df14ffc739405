//! The patterns of SCAN and KEYS: `*`, `?`, `[a-c]`, `[^a]`, and `\` before a byte that stands for itself.

pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // After a mismatch only the last star needs to take more, so no pattern costs exponential time.
    let mut after_star = None;
    while let Some((&byte, rest_of_text)) = text.split_first() {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            (pattern, after_star) = (rest, Some((rest, text)));
        } else if let Some(rest) = match_one(pattern, byte) {
            (pattern, text) = (rest, rest_of_text);
        } else if let Some((rest, [_, later @ ..])) = after_star {
            (pattern, text, after_star) = (rest, later, Some((rest, later)));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// Returns the rest of the pattern, if its first element matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_member, rest) = search_class(class, byte);
            (!is_member, rest)
        }
        [b'[', class @ ..] => search_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match.then_some(rest)
}

/// Returns whether the class has the byte, and what follows the class. The pattern's end closes it too.
fn search_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_member = false;
    loop {
        let (from, to, rest) = match class {
            [b']', rest @ ..] | rest @ [] => return (is_member, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_member |= (from..=to).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_element_matches_what_it_should() {
        let cases = [
            ("h?llo", "hallo", "hllo"),
            ("h*l*o", "hellollo", "hellol"),
            ("h[ae]llo", "hello", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[c-a]*", "b", "d"),
            (r"\*[\]]", "*]", "a]"),
            ("a[bc", "ac", "a"),
        ];
        for (pattern, yes, no) in cases {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_take_for_ever() {
        assert!(!matches(("a*".repeat(100) + "b").as_bytes(), &[b'a'; 1000]));
    }
}
