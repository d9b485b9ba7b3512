//! A private PAM directory, whose rules run the real `pam_exec` module.

use super::Site;

pub const PASSWORD: &str = "system password";

/// Returns the config lines for `pam MODE`. Every account has [`PASSWORD`], but
/// `expired` fails the account check and `stuck` gets no answer while the site exists.
pub fn directives(site: &Site, mode: &str) -> String {
    let auth = site.script(
        "auth",
        &format!(
            r#"echo "$PAM_USER" >> "$0.asked"
            while [ "$PAM_USER" = stuck ] && [ -e "$0" ]; do sleep 1; done
            [ "$(tr -d '\0')" = "{PASSWORD}" ]"#
        ),
    );
    let account = site.script("account", r#"[ "$PAM_USER" != expired ]"#);
    // pam_exec reports a failed program as a system error, and pam_deny as a refusal.
    let rules = format!(
        "auth sufficient pam_exec.so quiet quiet_log expose_authtok {auth}
        auth required pam_deny.so
        account sufficient pam_exec.so quiet quiet_log {account}
        account required pam_deny.so\n"
    );
    std::fs::create_dir_all(site.path("pam.d")).unwrap();
    site.write("pam.d/site", rules);
    format!("pam {mode}\npam_id site\npam_config_dir pam.d\n")
}
