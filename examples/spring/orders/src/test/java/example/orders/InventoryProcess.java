package example.orders;

import java.io.BufferedReader;
import java.io.IOException;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** The other service, in a JVM of its own. */
record InventoryProcess(Process process, int port) {
  static InventoryProcess start(int port) throws IOException {
    String java = ProcessHandle.current().info().command().orElseThrow();
    Process process =
        new ProcessBuilder(
                java,
                "-XX:TieredStopAtLevel=1",
                "-jar",
                "../inventory/target/inventory.jar",
                "--server.port=" + port)
            .redirectErrorStream(true)
            .start();
    Runtime.getRuntime().addShutdownHook(new Thread(process::destroyForcibly));
    Pattern started = Pattern.compile("Tomcat started on port (\\d+)");
    BufferedReader output = process.inputReader();
    Matcher line =
        output
            .lines()
            .peek(System.out::println)
            .map(started::matcher)
            .filter(Matcher::find)
            .findFirst()
            .orElseThrow();
    Thread reader = new Thread(() -> output.lines().forEach(System.out::println));
    reader.setDaemon(true);
    reader.start();
    return new InventoryProcess(process, Integer.parseInt(line.group(1)));
  }
}
