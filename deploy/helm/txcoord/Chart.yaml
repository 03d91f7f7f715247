apiVersion: v2
name: txcoord
description: Spring's transaction semantics over gRPC, for services in any language
type: application
version: 0.1.0
appVersion: 0.1.0
