//! Buckets in each kind of store: SeaweedFS, Azurite and files, and a mock for what cannot be run here.

mod mock;

use std::{fs, process::Command};

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use bytes::Bytes;
use frappe_backup::{
    Bucket, Path, Settings, Url,
    catalogue::{self, Content, Name},
};
use frappe_process_tests::{Azurite, Process, SeaweedFs, until};
use futures::{TryStreamExt, stream};
use http::{Method, Request};
use md5::{Digest, Md5};
use serde_json::json;

use self::mock::{Mock, header};

/// More than one part of an upload.
const LARGE_BYTES: usize = (16 << 20) + 5;

fn open(url: &str, settings: &Settings) -> (Bucket, Path) {
    let url: Url = url.parse().unwrap();
    (Bucket::open(&url, settings).unwrap(), url.path)
}

fn with(mut settings: Settings, key: &str, value: &str) -> Settings {
    settings.credentials.insert(key.into(), value.into());
    settings
}

fn content(bytes: usize) -> Bytes {
    Bytes::from(b"1234567".repeat(bytes / 7 + 1)).slice(..bytes)
}

/// Does all that Frappe does with a folder, and leaves it empty.
async fn exercise(url: &str, settings: &Settings, large_bytes: usize) {
    let (bucket, folder) = open(url, settings);
    assert_eq!(catalogue::list(&bucket, &folder).await.unwrap(), []);
    let [small, large] = ["20260101T000001Z-7.frappe", "20260101T000002Z-7.frappe"]
        .map(|file| Name::parse(file).unwrap().within(&folder));

    bucket.put(&small, "small".into()).await.unwrap();
    assert_eq!(bucket.get(&small).await.unwrap(), "small");
    let sent = content(large_bytes);
    let size = bucket.upload(&large, Some(5), stream::iter([Ok(sent.clone())])).await.unwrap();
    bucket.check_size(&large, size).await.unwrap();
    let received: Vec<Bytes> = bucket.download(&large).await.unwrap().try_collect().await.unwrap();
    assert!(received.concat() == sent);

    let found = catalogue::list(&bucket, &folder).await.unwrap();
    let found = catalogue::inspect(&bucket, &folder, found, |_| Content::Foreign).await.unwrap();
    let found: Vec<_> = found.iter().map(|entry| (entry.bytes, entry.recorded_history)).collect();
    assert_eq!(found, [(5, None), (large_bytes as u64, Some(5))]);

    for path in [&small, &small, &large] {
        bucket.delete(path).await.unwrap();
    }
    assert!(bucket.download(&small).await.is_err_and(|error| error.to_string().contains("does not exist")));
    assert_eq!(catalogue::list(&bucket, &folder).await.unwrap(), []);
}

/// Why a write fails, after the words that name the object.
async fn failure(url: &str, settings: &Settings) -> String {
    let (bucket, path) = open(url, settings);
    let error = format!("{:#}", bucket.put(&path, "1".into()).await.unwrap_err());
    let reason = error.strip_prefix(&format!("cannot write {url}: ")).unwrap_or_else(|| panic!("{error}"));
    let host = settings.endpoint.as_ref().unwrap().split('/').nth(2).unwrap();
    reason.replace(host, "HOST")
}

/// The manual's policy for `s3://backups/frappe/`, with what the manual says to add for SeaweedFS.
fn documented_policy() -> String {
    let manual = include_str!("../../../../docs/buckets.md");
    let policy = manual.split_once("```json\n").unwrap().1.split_once("```").unwrap().0;
    let mut policy: serde_json::Value = serde_json::from_str(policy).unwrap();
    let [listing, objects] = &mut policy["Statement"].as_array_mut().unwrap()[..] else { panic!("{manual}") };
    listing["Resource"].as_array_mut().unwrap().push(objects["Resource"][0].clone());
    let multipart = ["s3:CreateMultipartUpload", "s3:UploadPart", "s3:CompleteMultipartUpload"];
    objects["Action"].as_array_mut().unwrap().extend(multipart.map(Into::into));
    (listing["Principal"], objects["Principal"]) = ("*".into(), "*".into());
    policy.to_string()
}

#[tokio::test]
async fn s3_works_in_both_addressing_styles_with_the_documented_rights_and_with_object_lock() {
    let mut s3 = SeaweedFs::start().await;
    let (status, text) =
        s3.administer(Request::put("/backups?policy").body(documented_policy()).unwrap()).await;
    assert!(status.is_success(), "{text}");
    let limited = with(s3.settings(), "AWS_ACCESS_KEY_ID", "limited");
    exercise(&s3.url("frappe/a b+c/"), &limited, LARGE_BYTES).await;
    assert_eq!(
        failure(&s3.url("other/a"), &limited).await,
        "HOST answered 403 Forbidden: AccessDenied: Access Denied"
    );
    let endpoint = limited.endpoint.as_ref().map(|endpoint| endpoint.replace("127.0.0.1", "localhost"));
    exercise(&s3.url("hosted/"), &Settings { endpoint, virtual_hosted: true, ..s3.settings() }, 9000).await;

    // An upload that breaks off leaves neither an object nor parts.
    let (bucket, path) = open(&s3.url("frappe/broken"), &limited);
    let uploads = async || s3.administer(Request::get("/backups?uploads").body("".into()).unwrap()).await.1;
    let breaks_off = stream::once(async {
        assert!(uploads().await.contains("frappe/broken"));
        anyhow::bail!("cut short")
    });
    let pieces = futures::StreamExt::chain(stream::iter([Ok(content(LARGE_BYTES))]), breaks_off);
    assert_eq!(bucket.upload(&path, None, pieces).await.unwrap_err().to_string(), "cut short");
    until("the upload is aborted", async || !uploads().await.contains("frappe/broken")).await;
    assert!(bucket.get(&path).await.is_err());

    let rule = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>\
        <Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule></ObjectLockConfiguration>";
    for request in [
        Request::put("/locked").header("x-amz-bucket-object-lock-enabled", "true").body("".into()),
        Request::put("/locked?object-lock").body(rule.into()),
    ] {
        let (status, text) = s3.administer(request.unwrap()).await;
        assert!(status.is_success(), "{text}");
    }
    exercise("s3://locked/a/", &s3.settings(), LARGE_BYTES).await;
    let (_, versions) = s3.administer(Request::get("/locked?versions").body("".into()).unwrap()).await;
    assert_eq!(versions.matches("<Version>").count(), 2, "deleted objects stay as versions: {versions}");

    let wrong = failure(&s3.url("a"), &with(s3.settings(), "AWS_SECRET_ACCESS_KEY", "wrong")).await;
    assert!(wrong.starts_with("HOST answered 403 Forbidden: SignatureDoesNotMatch: The request"), "{wrong}");
    bucket.put(&path, "kept".into()).await.unwrap();
    s3.stop().await;
    assert_eq!(failure(&s3.url("a"), &limited).await, REFUSED);
    s3.start_again().await;
    let bucket = open(&s3.url(""), &s3.settings()).0;
    until("the object is back", async || bucket.get(&path).await.is_ok_and(|content| content == "kept"))
        .await;
}

const REFUSED: &str = "cannot connect to HOST: Connection refused (os error 111)";

#[tokio::test]
async fn azure_works_with_a_key_and_with_a_sas_token_of_the_documented_rights() {
    let mut azure = Azurite::start().await;
    exercise(&azure.url("key/a b+c/"), &azure.settings(), LARGE_BYTES).await;
    let with_token = |token: String| {
        let settings = Settings { endpoint: azure.settings().endpoint, ..Settings::default() };
        with(settings, "AZURE_STORAGE_SAS_TOKEN", &token)
    };
    let (all, read_only) = (with_token(azure.sas_token("rwdl")), with_token(azure.sas_token("rl")));
    exercise(&azure.url("token/"), &all, LARGE_BYTES).await;
    assert_eq!(
        failure(&azure.url("a"), &read_only).await,
        "HOST answered 403 Forbidden: AuthorizationPermissionMismatch: \
         This request is not authorized to perform this operation using this permission"
    );

    let (bucket, path) = open(&azure.url("a"), &all);
    bucket.put(&path, "kept".into()).await.unwrap();
    let reader = open(&azure.url("a"), &read_only).0;
    assert!(reader.delete(&path).await.is_err());
    azure.stop().await;
    assert_eq!(failure(&azure.url("a"), &all).await, REFUSED);
    azure.start_again().await;
    assert_eq!(reader.get(&path).await.unwrap(), "kept");
}

/// Amazon's Object Lock demands the checksum, and some other services refuse the newer ones.
#[tokio::test]
async fn every_upload_to_s3_has_a_signed_content_md5_and_no_newer_checksum() {
    let mock = Mock::start().await;
    let endpoint = Some(format!("http://{}", mock.address.replace("127.0.0.1", "localhost")));
    let settings = Settings { endpoint, virtual_hosted: true, ..Settings::default() };
    let settings = with(with(settings, "AWS_ACCESS_KEY_ID", "id"), "AWS_SECRET_ACCESS_KEY", "key");
    let (bucket, path) = open("s3://backups/a", &settings);
    bucket.put(&path, "small".into()).await.unwrap();
    for bytes in [0, LARGE_BYTES] {
        bucket.upload(&path, None, stream::iter([Ok(content(bytes))])).await.unwrap();
    }
    let requests = mock.requests();
    for request in &requests {
        assert!(header(request, "host").starts_with("backups.localhost:") && request.uri().path() == "/a");
        assert!(request.headers().keys().all(|name| !name.as_str().contains("checksum")));
    }
    let uploads: Vec<_> = requests.iter().filter(|request| request.method() == Method::PUT).collect();
    assert_eq!(uploads.len(), 4);
    for upload in uploads {
        assert_eq!(header(upload, "content-md5"), BASE64_STANDARD.encode(Md5::digest(upload.body())));
        assert_eq!(header(upload, "content-length"), upload.body().len().to_string());
        assert!(header(upload, "authorization").contains("SignedHeaders=content-md5;"));
    }
}

#[tokio::test]
async fn gcs_is_reached_with_a_service_accounts_key_under_a_private_authority() {
    let mock = Mock::start().await;
    let rsa = Command::new("openssl").args(["genpkey", "-algorithm", "RSA"]).output().expect("openssl");
    let key = json!({
        "type": "service_account",
        "client_email": "frappe@example.test",
        "private_key_id": "1",
        "private_key": String::from_utf8(rsa.stdout).unwrap(),
        // object_store would obey this, and send no token.
        "disable_oauth": true,
    });
    let settings = Settings { endpoint: Some(format!("https://{}", mock.address)), ..Settings::default() };
    let settings = with(settings, "GOOGLE_APPLICATION_CREDENTIALS", &key.to_string());
    let distrust = failure("gs://backups/a", &settings).await;
    assert!(distrust.starts_with("cannot connect to HOST: invalid peer certificate"), "{distrust}");

    exercise("gs://backups/a/", &with(settings, "ca.crt", &mock.authority), LARGE_BYTES).await;
    for request in mock.requests() {
        let claims = header(&request, "authorization").split('.').nth(1).expect("a JSON web token");
        let claims = BASE64_URL_SAFE_NO_PAD.decode(claims).unwrap();
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&claims).unwrap()["iss"], key["client_email"]);
    }
}

/// A test cannot safely change its own environment. So it runs itself again, with a URL in this variable,
/// and that process only writes an object there.
const WRITE_TO: &str = "FRAPPE_TEST_WRITE_TO";

async fn is_the_writer() -> bool {
    let Ok(url) = std::env::var(WRITE_TO) else { return false };
    let url: Url = url.parse().unwrap();
    let write =
        async { Bucket::open(&url, &Settings::from_environment(&url)?)?.put(&url.path, "1".into()).await };
    println!("outcome: {}", write.await.map_or_else(|error| format!("{error:#}"), |()| "written".into()));
    true
}

/// Runs `test` again in an empty environment, as the argument of `wrapper`. Gives the outcome of its write.
async fn write_from(wrapper: &[&str], test: &str, url: &str, variables: &[(&str, &str)]) -> String {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(std::env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", &format!("stores::{test}")]);
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    let mut process = Process::spawn(command.env(WRITE_TO, url).envs(variables.iter().copied()), log.path());
    process.exited().await;
    let output = process.output();
    let outcome = output.split_once("outcome: ").and_then(|(_, rest)| rest.lines().next());
    outcome.unwrap_or_else(|| panic!("{output}")).into()
}

#[tokio::test]
async fn a_pods_identity_is_used_on_each_cloud_and_only_when_asked_for() {
    if is_the_writer().await {
        return;
    }
    let test = "a_pods_identity_is_used_on_each_cloud_and_only_when_asked_for";
    let (mock, dir) = (Mock::start().await, tempfile::tempdir().unwrap());
    let [token, authority] = [("token", "of-the-pod"), ("ca.crt", &mock.authority)].map(|(name, text)| {
        fs::write(dir.path().join(name), text).unwrap();
        dir.path().join(name).display().to_string()
    });
    let service = format!("https://{}/", mock.address);
    let (sts, agent) = (format!("{service}sts"), format!("http://{}/agent", mock.address));
    let endpoints = ["AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST", "AZURE_STORAGE_SERVICE_ENDPOINT"];
    let mut common = Vec::from(endpoints.map(|name| (name, &*service)));
    common.extend([("GCE_METADATA_HOST", &*mock.address), ("GCE_METADATA_IP", &mock.address)]);
    common.push(("SSL_CERT_FILE", &authority));

    let irsa =
        [("AWS_ROLE_ARN", "role"), ("AWS_WEB_IDENTITY_TOKEN_FILE", &token), ("AWS_ENDPOINT_URL_STS", &sts)];
    let pod_identity =
        [("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*agent), ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &token)];
    let aks = [
        ("AZURE_TENANT_ID", "tenant"),
        ("AZURE_CLIENT_ID", "client"),
        ("AZURE_FEDERATED_TOKEN_FILE", &token),
        ("AZURE_AUTHORITY_HOST", &service),
    ];
    for (url, platform, proof, name, value) in [
        ("s3://backups/a", &irsa[..], "WebIdentityToken=of-the-pod", "x-amz-security-token", "from-sts"),
        ("s3://backups/a", &pod_identity, "of-the-pod", "x-amz-security-token", "from-agent"),
        ("gs://backups/a", &[], "metadata-flavor", "authorization", "Bearer from-gke"),
        ("az://backups/a", &aks, "client_assertion=of-the-pod", "authorization", "Bearer from-entra"),
    ] {
        let mut variables = [&common, platform].concat();
        let refusal = write_from(&["env"], test, url, &variables).await;
        assert!(refusal.starts_with("the environment has no "), "{refusal}");
        assert!(mock.requests().is_empty());

        variables.push(("FRAPPE_WORKLOAD_IDENTITY", "true"));
        assert_eq!(write_from(&["env"], test, url, &variables).await, "written");
        let [exchange, write] = mock.requests().try_into().unwrap();
        assert!(format!("{exchange:?}").contains(proof), "{exchange:?}");
        assert_eq!((write.uri().path(), header(&write, name)), ("/backups/a", value));
    }
}

#[tokio::test]
async fn a_file_is_synced_before_it_gets_its_name_and_so_is_every_new_folder() {
    if is_the_writer().await {
        return;
    }
    let test = "a_file_is_synced_before_it_gets_its_name_and_so_is_every_new_folder";
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().canonicalize().unwrap().display().to_string();
    let trace = format!("{root}/trace");
    let strace = ["strace", "-fy", "-o", &trace, "-e", "trace=fsync,/^rename"];
    assert_eq!(write_from(&strace, test, &format!("file://{root}/new/a"), &[]).await, "written");

    let trace = fs::read_to_string(&trace).unwrap();
    let step = |line: &str| match line.split_once(&format!("<{root}")) {
        _ if line.contains(" rename") && line.contains('"') => Some("rename".to_owned()),
        Some((_, rest)) => Some(format!("sync .{}", rest.split_once('>')?.0)),
        None => None,
    };
    let steps: Vec<String> = trace.lines().filter_map(step).collect();
    assert_eq!(steps, ["sync ./new", "sync .", "sync ./new/a#1", "rename", "sync ./new"], "{trace}");
}
