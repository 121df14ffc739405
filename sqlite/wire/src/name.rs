//! Which names a database may have. Its name is its path below `FRAPPE_SQLITE_DIR`.

use crate::OWN_FOLDER;

const MAX_NAME_BYTES: usize = 255;

pub fn check_name(name: &str) -> Result<(), &'static str> {
    if name.len() > MAX_NAME_BYTES {
        Err("a database's name may have at most 255 bytes")
    } else if name.split('/').any(|part| matches!(part, "" | "." | "..")) {
        Err("a database's name must be a plain path below FRAPPE_SQLITE_DIR, such as app.db")
    } else if name.split('/').next() == Some(OWN_FOLDER) {
        Err("the name .frappe is taken by Frappe's own files")
    } else if name.contains(char::is_control) {
        Err("a database's name may have no control characters")
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leaves_the_folder_or_hides_the_servers_files() {
        for name in ["", "/a", "a/", "a//b", "../a", "a/./b", ".frappe", ".frappe/a", "a\n", &"a".repeat(256)]
        {
            assert!(check_name(name).is_err(), "{name:?}");
        }
        for name in ["a", "tenants/é 1.db", ".frappe.db", "a..b", &"a".repeat(255)] {
            assert_eq!(check_name(name), Ok(()));
        }
    }
}
