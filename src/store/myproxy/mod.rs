//! MyProxy's storage directory: reading credentials from one, and writing one.
//!
//! ```text
//! STEM.creds   certificate, key and chain, as PEM
//! STEM.data    NAME=value lines, then END_OPTIONS
//! STEM.lock    a message, while the credential is locked
//! ```

mod data;
mod entry;
mod export;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod import;
mod import_summary;
mod marker;
mod report;
mod stem;

pub use entry::holds_myproxy_files;
pub use export::ExportDirectory;
pub use report::{ExportReport, ImportReport};

/// Credentials to a commit. A flush for each would take most of the time.
const BATCH: usize = 500;
/// Each retry means that another writer succeeded.
const COMMIT_ATTEMPTS: usize = 100;

fn contended() -> crate::store::StoreError {
    crate::store::StoreError::unavailable("too many writers are changing these credentials")
}

#[cfg(test)]
mod tests {
    use super::marker::Version;
    use crate::protocol::CredentialId;
    use crate::store::format_tests::store_of_format_1;

    #[tokio::test]
    async fn a_marker_and_a_survey_of_format_1_are_read() {
        let (_copy, directory) = store_of_format_1();
        let (store, id) = (directory.open().await.unwrap(), CredentialId::new("imported", None));
        let version = Version::of(&store.credential(&id).await.unwrap().unwrap().record).unwrap();

        let marker = store.marker(&id).await.unwrap().unwrap();
        let [seen] = &marker.file_states[..] else { panic!("not one sighting") };
        assert!(marker.versions == [version] && seen.version == version);
        assert!(seen.stem == b"imported" && !seen.in_conflict);
        let survey = store.survey(seen.directory).await.unwrap().unwrap();
        assert!(
            survey.listing == super::import_summary::listing(&[("imported".into(), seen.stamp)])
        );
        assert!(survey.unsettled.is_empty());
    }
}
