package example;

import com.google.protobuf.Any;
import com.google.protobuf.InvalidProtocolBufferException;
import com.google.rpc.ErrorInfo;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.StatusRuntimeException;
import io.grpc.protobuf.StatusProto;
import java.util.Optional;
import java.util.concurrent.TimeUnit;
import txcoord.v1.Transaction.BeginRequest;
import txcoord.v1.Transaction.Definition;
import txcoord.v1.Transaction.ExecuteRequest;
import txcoord.v1.Transaction.Propagation;
import txcoord.v1.Transaction.Statement;
import txcoord.v1.Transaction.Value;
import txcoord.v1.TransactionServiceGrpc;

/** Joins a caller's transaction and inserts a row, with nothing but generated stubs. */
public final class Join {
  public static void main(String[] args) throws InvalidProtocolBufferException {
    if (args.length != 2) {
      System.err.println("usage: TXCOORD_CONTEXT=... java -jar join.jar ADDRESS KEY");
      System.exit(1);
    }
    // A service takes this from its request's txcoord-context header.
    var context = System.getenv().getOrDefault("TXCOORD_CONTEXT", "");
    var channel = Grpc.newChannelBuilder(args[0], InsecureChannelCredentials.create()).build();
    try {
      var reply =
          TransactionServiceGrpc.newBlockingStub(channel)
              .withDeadlineAfter(30, TimeUnit.SECONDS)
              .execute(insert(context, args[1]));
      System.out.println(reply.getOutcome() + " " + reply.getScope().getTransactionId());
    } catch (StatusRuntimeException error) {
      errorInfo(error).map(Join::describe).ifPresent(System.out::println);
      System.err.println(error.getMessage());
      System.exit(1);
    } finally {
      channel.shutdownNow();
    }
  }

  /** One call opens a scope, runs the statement and ends the scope. The caller commits. */
  private static ExecuteRequest insert(String context, String key) {
    var definition =
        Definition.newBuilder()
            .setName("java.join")
            .setPropagation(Propagation.PROPAGATION_MANDATORY);
    return ExecuteRequest.newBuilder()
        .setBegin(BeginRequest.newBuilder().setParentContext(context).setDefinition(definition))
        .addStatements(
            Statement.newBuilder()
                .setSql("insert into item values ($1)")
                .addParams(Value.newBuilder().setTextValue(key)))
        .setCommit(true)
        .build();
  }

  /** Empty for an error that is not txcoord's, which says nothing about what ran. */
  private static Optional<ErrorInfo> errorInfo(StatusRuntimeException error)
      throws InvalidProtocolBufferException {
    for (Any detail : StatusProto.fromThrowable(error).getDetailsList()) {
      if (detail.is(ErrorInfo.class)) {
        var info = detail.unpack(ErrorInfo.class);
        if (info.getDomain().equals("txcoord")) {
          return Optional.of(info);
        }
      }
    }
    return Optional.empty();
  }

  private static String describe(ErrorInfo info) {
    return info.getReason() + " retryable=" + info.getMetadataOrDefault("retryable", "false");
  }
}
