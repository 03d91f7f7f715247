package txcoord.spring;

import static org.assertj.core.api.Assertions.assertThat;

import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import org.json.JSONArray;
import org.json.JSONObject;
import org.junit.jupiter.api.Test;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.jdbc.core.JdbcTemplate;

class TreesTest {
  @Test
  void twoJvmsGiveTheEventsAndRowsOfOne() throws Exception {
    String java = ProcessHandle.current().info().command().orElseThrow();
    Process other =
        new ProcessBuilder(
                java,
                "-XX:TieredStopAtLevel=1",
                "-Dlogging.level.root=off",
                "-cp",
                System.getProperty("java.class.path"),
                TreesApp.class.getName())
            .redirectErrorStream(true)
            .start();
    try (ConfigurableApplicationContext here = TreesApp.start()) {
      String peer =
          other
              .inputReader()
              .lines()
              .filter(line -> line.startsWith("port "))
              .findFirst()
              .orElseThrow()
              .substring(5);
      JdbcTemplate jdbc = here.getBean(JdbcTemplate.class);
      Stack.emptyItems("primary");
      List<String> cases = new ArrayList<>();
      for (String file : List.of("matrix.jsonl", "trees.jsonl")) {
        cases.addAll(Files.readAllLines(Path.of("../../tests/conformance", file)));
      }
      assertThat(cases).hasSize(596);
      int step = Integer.parseInt(System.getenv().getOrDefault("CONFORMANCE_STEP", "1"));
      for (int index = 0; index < cases.size(); index += step) {
        String line = cases.get(index);
        JSONObject expected = new JSONObject(line);
        JSONArray events = new JSONArray();
        here.getBean(TreesApp.class).play(expected.getJSONObject("scope"), peer, events);
        assertThat(events).as(line).hasToString(expected.getJSONArray("events").toString());
        List<Integer> rows =
            jdbc.queryForList(
                "with gone as (delete from item returning k) select k from gone order by k",
                Integer.class);
        assertThat(new JSONArray(rows))
            .as(line)
            .hasToString(expected.getJSONArray("rows").toString());
      }
    } finally {
      other.destroyForcibly();
    }
  }
}
