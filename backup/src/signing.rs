//! Signs the requests to S3, and gives each upload a checksum.
//!
//! A bucket with Object Lock refuses an object or a part that has no checksum. object_store can send only
//! the newer `x-amz-checksum-*` headers, which several S3-compatible services refuse in turn. `Content-MD5`
//! is as old as S3 and satisfies both. It must be covered by the signature, so the signing is done here too.

use std::fmt;

use async_trait::async_trait;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{HeaderValue, Method};
use md5::{Digest, Md5};
use object_store::{
    ClientOptions,
    aws::{AwsAuthorizer, AwsCredentialProvider},
    client::{HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService},
};
use ring::digest::{self, SHA256};

use crate::{
    connection::{Connector, pieces},
    reason::reason,
};

#[derive(Clone)]
pub(crate) struct SigningConnector {
    pub connector: Connector,
    pub credentials: AwsCredentialProvider,
    pub region: String,
}

impl fmt::Debug for SigningConnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningConnector").field("region", &self.region).finish_non_exhaustive()
    }
}

impl HttpConnector for SigningConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(SigningClient { client: self.connector.connect(options)?, signer: self.clone() }))
    }
}

#[derive(Debug)]
struct SigningClient {
    client: HttpClient,
    signer: SigningConnector,
}

impl SigningClient {
    async fn sign(&self, request: &mut HttpRequest) -> anyhow::Result<()> {
        let credential = self.signer.credentials.get_credential().await.map_err(reason)?;
        let body = pieces(request.body().clone()).await?;
        // Hashing a part takes tens of milliseconds, for which a sidecar's one thread must not stop.
        let (md5, sha256) = tokio::task::spawn_blocking(move || hashes(&body)).await?;
        if request.method() == Method::PUT {
            request.headers_mut().insert("content-md5", HeaderValue::try_from(md5)?);
        }
        let authorizer = AwsAuthorizer::new(&credential, "s3", &self.signer.region);
        authorizer.try_authorize(request, Some(sha256.as_ref())).map_err(reason)
    }
}

#[async_trait]
impl HttpService for SigningClient {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let signed = self.sign(&mut request).await;
        // The source of credentials has done its own retries, and errors of this kind get no more.
        signed.map_err(|error| HttpError::new_boxed(HttpErrorKind::Unknown, error.into()))?;
        self.client.execute(request).await
    }
}

fn hashes(body: &[Bytes]) -> (String, digest::Digest) {
    let (mut md5, mut sha256) = (Md5::new(), digest::Context::new(&SHA256));
    for piece in body {
        md5.update(piece);
        sha256.update(piece);
    }
    (BASE64_STANDARD.encode(md5.finalize()), sha256.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_cover_every_piece() {
        let (md5, sha256) = hashes(&["a".into(), "bc".into()]);
        assert_eq!(md5, "kAFQmDzST7DWlj99KOF/cg==");
        assert_eq!(sha256.as_ref(), digest::digest(&SHA256, b"abc").as_ref());
    }
}
