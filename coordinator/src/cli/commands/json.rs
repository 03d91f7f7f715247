//! The API's messages in proto3 JSON.

use std::sync::LazyLock;

use anyhow::Context;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use txcoord_proto::FILE_DESCRIPTOR_SET;

use crate::cli::console::printable_json;

/// Of the generated type `M`, which has its message's name.
pub(super) fn descriptor<M: Message>() -> anyhow::Result<MessageDescriptor> {
    static POOL: LazyLock<Option<DescriptorPool>> =
        LazyLock::new(|| DescriptorPool::decode(FILE_DESCRIPTOR_SET).ok());
    let name = std::any::type_name::<M>().rsplit("::").next();
    let name = format!("txcoord.v1.{}", name.unwrap_or_default());
    POOL.as_ref()
        .and_then(|pool| pool.get_message_by_name(&name))
        .with_context(|| format!("{name} has no descriptor"))
}

/// One line. Fields at their defaults are there too, so that scripts need no special case.
pub(super) fn line<M: Message>(message: &M) -> anyhow::Result<String> {
    let mut dynamic = DynamicMessage::new(descriptor::<M>()?);
    dynamic.transcode_from(message)?;
    let mut serializer = serde_json::Serializer::new(Vec::new());
    let options = SerializeOptions::new().skip_default_fields(false);
    dynamic.serialize_with_options(&mut serializer, &options)?;
    Ok(printable_json(&String::from_utf8(serializer.into_inner())?))
}
