package example.orders;

import jakarta.persistence.CascadeType;
import jakarta.persistence.Entity;
import jakarta.persistence.GeneratedValue;
import jakarta.persistence.Id;
import jakarta.persistence.OneToMany;
import jakarta.persistence.Version;
import java.util.ArrayList;
import java.util.List;

@Entity
class Purchase {
  @Id @GeneratedValue Long id;
  @Version int version;
  String customer;
  String note = "";

  @OneToMany(mappedBy = "purchase", cascade = CascadeType.ALL)
  List<Line> lines = new ArrayList<>();

  static Purchase of(String customer, String item, int count) {
    Purchase purchase = new Purchase();
    purchase.customer = customer;
    Line line = new Line();
    line.purchase = purchase;
    line.item = item;
    line.count = count;
    purchase.lines.add(line);
    return purchase;
  }
}
